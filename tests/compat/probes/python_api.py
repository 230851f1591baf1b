"""Print the public names of `ferryd.gf` and `ferryd.decode`, with their fields and signatures."""

import inspect
from dataclasses import fields, is_dataclass
from inspect import Parameter

from scapy.packet import Packet

from ferryd import decode, gf

PUBLIC_SPECIALS = ("__contains__", "__getitem__", "__iter__", "__len__")


def calls(name, function):
    """Yield each valid form of a call. Adding an optional parameter keeps all existing forms."""
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    placed = [p for p in parameters if p.kind <= Parameter.VAR_POSITIONAL]
    named = [p for p in parameters if p.kind is Parameter.KEYWORD_ONLY]
    words = ["*" if p.kind is Parameter.VAR_POSITIONAL else p.name for p in placed]
    needed = [f"{p.name}=" for p in named if p.default is p.empty]
    required = sum(p.default is p.empty and p.kind is not Parameter.VAR_POSITIONAL for p in placed)
    for count in range(required, len(placed) + 1):
        for extra in ([], *([f"{p.name}="] for p in named if p.default is not p.empty)):
            yield f"{name}({', '.join(words[:count] + needed + extra)})"


def of_layer(name, layer):
    yield f"{name} is the layer {layer().name}"
    for field in layer.fields_desc:
        yield f"{name}.{field.name}"
        flags = getattr(field, "names", None) or ()
        for word in [*(getattr(field, "i2s", None) or {}).values(), *flags]:
            yield f"{name}.{field.name} = {word}"


def of_class(name, kind):
    yield from calls(name, kind)
    if is_dataclass(kind):
        yield from (f"{name}.{field.name}" for field in fields(kind))
    for key, member in inspect.getmembers(kind):
        if not key.startswith("_") or key in PUBLIC_SPECIALS:
            if inspect.isfunction(member):
                yield from calls(f"{name}.{key}", member)
            elif isinstance(member, property):
                yield f"{name}.{key}"


def of_module(module):
    for key in module.__all__:
        name, value = f"{module.__name__.removeprefix('ferryd.')}.{key}", getattr(module, key)
        yield name
        if inspect.isclass(value):
            yield from (of_layer if issubclass(value, Packet) else of_class)(name, value)
        elif callable(value):
            yield from calls(name, value)


def of_instances():
    """Yield the attributes that exist only on instances."""
    try:
        decode.Keys().open(decode.Beacon(bytes(decode.Beacon()) + bytes(32)))
    except decode.SealedError as error:
        yield f"decode.SealedError.reason = {error.reason}"


print(*of_module(gf), *of_module(decode), *of_instances(), sep="\n")
