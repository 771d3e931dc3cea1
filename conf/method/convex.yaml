name: convex
