"""The rows of the lists in beacons, frames and messages."""

# ruff: noqa: RUF012

from scapy.fields import ByteEnumField, ByteField, IEEEFloatField, IntField, ShortField

from ferryd.protocol.routing import directory

from ._fields import Address, Id, Layer, Octets, Text, Values, choice


class Backlog(Layer):
    name = "backlog"
    fields_desc = [Id("destination"), ShortField("packets", 0)]


class Report(Layer):
    name = "report"
    fields_desc = [
        Id("destination"),
        ShortField("backlog", 0),
        ShortField("room", 0),
        ShortField("delay_ms", 0),
    ]


class Figure(Layer):
    """A weight or a level."""

    name = "figure"
    fields_desc = [Id("destination"), IEEEFloatField("value", 0)]


class Version(Layer):
    """Of one entry in a summary."""

    name = "version"
    fields_desc = [Id("node"), IntField("issue", 0), Octets("boot", 4)]


class Contact(Layer):
    name = "contact"
    fields_desc = [Id("node"), ByteField("wait_class", 0)]


class EntryFigure(Layer):
    name = "entry-figure"
    fields_desc = [choice("kind", directory.Metric.WEIGHT, directory.Metric), *Figure.fields_desc]


class Subnet(Layer):
    name = "subnet"
    fields_desc = [ByteField("prefix_length", 0), Address("address")]


class Run(Layer):
    """Of chunks. `stop` is one past the last."""

    name = "run"
    fields_desc = [IntField("start", 0), IntField("stop", 0)]


class Fare(Layer):
    name = "fare"
    fields_desc = [Text("route_name"), IEEEFloatField("fare", 0)]


_CARGO = (Id("destination"), ByteEnumField("cargo", 0, {0: "packets", 1: "files"}))


class Bar(Layer):
    name = "bar"
    fields_desc = [*_CARGO, IEEEFloatField("bar", 0)]


class Sighting(Layer):
    """One queue in a waybill. It has a shortfall for each of the waybill's `routes`."""

    name = "sighting"
    fields_desc = [
        *_CARGO,
        IEEEFloatField("packets", 0),
        IEEEFloatField("taken", 0),
        Values(IEEEFloatField("shortfalls", 0), lambda row: row.parent.routes),
    ]
