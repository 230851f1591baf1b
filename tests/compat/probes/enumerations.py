"""Print the words of each enum in the package as a JSON list, wherever it is defined."""

import json
from enum import EnumType
from importlib import import_module
from pathlib import Path

import ferryd

for root in map(Path, ferryd.__path__):
    for file in root.rglob("*.py"):
        if "Enum):" in file.read_text():
            parts = file.relative_to(root).with_suffix("").parts
            module = import_module(".".join(["ferryd", *parts]))
            for value in vars(module).values():
                if isinstance(value, EnumType):
                    print(json.dumps([str(member) for member in value]))
