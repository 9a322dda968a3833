"""Writes the core's `bind(c)` types and enumerations as Python data: SOURCE... > _declarations.py

The build runs this, so that each is described once, in Fortran. A declaration that it does not
understand fails the build.
"""

import re
import sys
from pathlib import Path

_BLOCK = re.compile(r"^ *(?:type|enum), bind\(c\)(?: :: (\w+))?\n(.*?)^ *end ", re.M | re.S)
_ANY_HEADING = re.compile(r"^ *(?:type|enum) *,.*bind *\( *c *\)", re.M | re.I)
_FIELDS = re.compile(
    r"(?:integer|real|logical|type)\((dp|c_bool|c_int|c_(?:fun)?ptr|\w+_t)\) :: ([^()]+)"
)
_ENUMERATORS = re.compile(r"enumerator :: (.+)")


def _statements(block: str, pattern: re.Pattern[str]) -> list[re.Match[str]]:
    lines = [line.strip() for line in block.splitlines() if line.strip()]
    if unknown := [line for line in lines if not pattern.fullmatch(line)]:
        raise SystemExit(f"write_declarations.py cannot read `{unknown[0]}`")
    return [match for match in map(pattern.fullmatch, lines) if match]


def _fields(block: str) -> list[tuple[str, str]]:
    return [
        (name.partition("=")[0].strip(), match[1])
        for match in _statements(block, _FIELDS)
        for name in match[2].split(",")
    ]


def _enumerators(block: str) -> dict[str, int]:
    values, value = {}, -1
    for match in _statements(block, _ENUMERATORS):
        for name, _, given in (item.partition("=") for item in match[1].split(",")):
            value = values[name.strip()] = int(given) if given else value + 1
    return values


def main(sources: list[str]) -> None:
    types, enumerations = {}, []
    for source in sources:
        code = re.sub(r"&\s*", "", re.sub(r" *!.*", "", Path(source).read_text()))
        blocks = _BLOCK.findall(code)
        if len(blocks) != len(_ANY_HEADING.findall(code)):
            raise SystemExit(f"{source}: write `type, bind(c) :: name` or `enum, bind(c)`")
        for name, block in blocks:
            if name:
                types[name] = _fields(block)
            else:
                enumerations.append(_enumerators(block))
    print(f"TYPES = {types!r}\nENUMERATIONS = {enumerations!r}")


if __name__ == "__main__":
    main(sys.argv[1:])
