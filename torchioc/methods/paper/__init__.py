"""The method of Jabbari Asl and Uchibe, step for step."""
