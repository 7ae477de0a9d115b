"""One file for each method: a frozen dataclass with its options and its algebra.

Members that start with an underscore are for the rest of the package, not for users.
"""
