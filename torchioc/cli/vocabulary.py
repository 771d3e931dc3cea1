"""The library's messages name the arguments of `fit`. The command spells some of them differently."""

import re

_SPELLINGS = {
    r"(?i:pass|supply|check)\b[^.]* g": "g is dynamics.g",
    r"(?i:pass|supply|check)\w*\b[^.]* f": "f is dynamics.f",
    r"(?i:pass) (a )?learner": "learner is learner.path or learner=plant",
    r"value_basis": "value_basis is basis.value",
    r"cost_basis": "cost_basis is basis.cost",
    r"input_basis": "input_basis is basis.input",
    r"Polynomial\(degree": "degrees are set as in basis.value.degree=4",
    r"Probing": "the fields of Probing are keys of learner",
    r"SGD|Paper|resume|finish_steps|learning_rate|alpha_V": "the method's settings are keys of method",
    r"reference is subtracted": "the reference is data.reference",
}


def spelling(message: str) -> str:
    """A further line for `message`, or nothing if it names no such argument."""
    found = [words for pattern, words in _SPELLINGS.items() if re.search(rf"\b({pattern})\b", message)]
    return f"\nIn this command, {'; '.join(found)}." if found else ""
