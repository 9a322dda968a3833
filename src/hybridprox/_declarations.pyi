"""The build writes this module; see fortran/bindings/write_declarations.py."""

#: The name and the kind of each field of each `bind(c)` type.
TYPES: dict[str, list[tuple[str, str]]]
ENUMERATIONS: list[dict[str, int]]
