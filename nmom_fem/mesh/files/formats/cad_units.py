"""The unit of length of a CAD file. OpenCASCADE converts it to millimetres without naming it."""

import re

from nmom_fem.errors import InputError

# In millimetres, by the flag in an IGES file and by the prefix in a STEP file.
_IGES_UNITS = {1: 25.4, 2: 1, 4: 304.8, 5: 1609344, 6: 1e3, 7: 1e6, 8: 0.0254, 9: 1e-3, 10: 10}
_IGES_UNITS |= {11: 2.54e-5}
_IGES_NAMES = {"IN": 1, "INCH": 1, "MM": 2, "FT": 4, "MI": 5, "M": 6, "KM": 7, "MIL": 8, "UM": 9}
_IGES_NAMES |= {"CM": 10, "UIN": 11}
_PREFIXES = [
    "ATTO",
    "FEMTO",
    "PICO",
    "NANO",
    "MICRO",
    "MILLI",
    "$",
    "KILO",
    "MEGA",
    "GIGA",
    "TERA",
    "PETA",
    "EXA",
]
_STEP_UNITS = {name: 1e3 ** (place - 5) for place, name in enumerate(_PREFIXES)}
_STEP_UNITS |= {"CENTI": 10, "DECI": 100, "DECA": 1e4, "HECTO": 1e5}


def list_units(suffix: str, text: str) -> list[float]:
    """The distinct units of the file's shapes, in millimetres and in the file's order."""
    if suffix == ".iges":
        return [_find_iges_unit(text)]
    return _list_step_units(text) if suffix == ".step" else []


def _find_iges_unit(text: str) -> float:
    header = "".join(line[:72] for line in text.split("\n") if line[72:73] == "G")
    separator, fields = header[2] if header.startswith("1H") else ",", list[str]()
    while header and len(fields) < 15:
        counted = re.match(r"\s*(\d+)H", header)  # a text, which may hold separators
        end = counted.end() + int(counted[1]) if counted else 0
        rest, _, following = header[end:].partition(separator)
        fields.append((header[counted.end() : end] if counted else rest).strip())
        header = following
    flag, name = [*fields, *[""] * 15][13:15]
    number = _IGES_NAMES.get(name.upper()) if flag == "3" else int(flag or 1)
    if number not in _IGES_UNITS:
        raise InputError(f"its unit of length ({flag}, '{name}') is none that IGES defines")
    return _IGES_UNITS[number]


def _list_step_units(text: str) -> list[float]:
    bare = re.sub(r"\s+", "", re.sub(r"(?s)'[^']*'|/\*.*?\*/", "", text)).upper()
    entities = dict(entity.partition("=")[::2] for entity in bare.split(";") if "UNIT" in entity)
    lists = re.findall(r"GLOBAL_UNIT_ASSIGNED_CONTEXT\([^(]*\(([^)]*)", bare)
    units = [entities.get(number, "") for each in lists for number in each.split(",")]
    sizes = [_measure_step_unit(unit, entities) for unit in units if "LENGTH_UNIT" in unit]
    return list(dict.fromkeys(sizes))


def _measure_step_unit(unit: str, entities: dict[str, str]) -> float:
    if metric := re.search(r"SI_UNIT\(\.?(\w+|\$)\.?,\.METRE\.", unit):
        return _STEP_UNITS[metric[1]]
    converted = re.search(r"CONVERSION_BASED_UNIT\([^#]*(#\d+)", unit)
    factor = converted and re.search(r"\(([-+.\dE]+)\)?,(#\d+)", entities.get(converted[1], ""))
    if not factor:
        raise InputError("its unit of length is neither metric nor a multiple of a metric one")
    return float(factor[1]) * _measure_step_unit(entities[factor[2]], entities)
