"""The rows of the lists in beacons, frames and messages."""

# ruff: noqa: RUF012

from scapy.fields import ByteEnumField, ByteField, IEEEFloatField, IntField, ShortField

from ferryd.protocol.routing import directory

from ._fields import Address, Id, Layer, Octets, Text, Values, choice


class Backlog(Layer):
    """A row of a beacon: the length of the sender's queue for one destination."""

    name = "backlog"
    fields_desc = [Id("destination"), ShortField("packets", 0)]


class Report(Layer):
    """A queue report for one destination: backlog, flow-control credit (`room`) and onward
    delay."""

    name = "report"
    fields_desc = [
        Id("destination"),
        ShortField("backlog", 0),
        ShortField("room", 0),
        ShortField("delay_ms", 0),
    ]


class Figure(Layer):
    """A destination and a number: its fairness weight in `Weights`, or its queue's length in
    `Levels`."""

    name = "figure"
    fields_desc = [Id("destination"), IEEEFloatField("value", 0)]


class Version(Layer):
    """A row of a `Summary`: the version of one node's link-state advertisement."""

    name = "version"
    fields_desc = [Id("node"), IntField("issue", 0), Octets("boot", 4)]


class Contact(Layer):
    """A row of an `Entry`: a data mule or gateway that the advertising node meets about every
    2**`wait_class` seconds."""

    name = "contact"
    fields_desc = [Id("node"), ByteField("wait_class", 0)]


class EntryFigure(Layer):
    """A row of an `Entry`: a routing metric for one destination."""

    name = "entry-figure"
    fields_desc = [choice("kind", directory.Metric.WEIGHT, directory.Metric), *Figure.fields_desc]


class Subnet(Layer):
    """A row of an `Entry`: an IP prefix that lies behind the node."""

    name = "subnet"
    fields_desc = [ByteField("prefix_length", 0), Address("address")]


class Run(Layer):
    """A range of a file's chunks. `stop` is one past the last."""

    name = "run"
    fields_desc = [IntField("start", 0), IntField("stop", 0)]


class Fare(Layer):
    """A row of an `Offer`: a vehicle route's name, and its cost for picking up one packet,
    multiplied by K (the weight of cost against delay)."""

    name = "fare"
    fields_desc = [Text("route_name"), IEEEFloatField("fare", 0)]


_COMMODITY_FIELDS = (Id("destination"), ByteEnumField("cargo", 0, {0: "packets", 1: "files"}))
"""The fields that identify a commodity: one destination's packets, or its files."""


class Bar(Layer):
    """A row of an `Offer`: a pick-up threshold for one destination's packets or files. The data
    mule picks them up if their queue is longer than `bar`."""

    name = "bar"
    fields_desc = [*_COMMODITY_FIELDS, IEEEFloatField("bar", 0)]


class Sighting(Layer):
    """A row of a `Waybill` (a gateway's queue report): one queue's length, and how much of it the
    data mule has picked up in this visit. `shortfalls` gives, for each vehicle route, how much
    shorter that route's own queue is than `packets`."""

    name = "sighting"
    fields_desc = [
        *_COMMODITY_FIELDS,
        IEEEFloatField("packets", 0),
        IEEEFloatField("taken", 0),
        Values(IEEEFloatField("shortfalls", 0), lambda row: row.parent.routes),
    ]
