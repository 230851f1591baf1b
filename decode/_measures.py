"""Layers for what nodes measure of their links and contacts, and for the messages that do so."""

# ruff: noqa: RUF012

from scapy.fields import ByteField, IEEEFloatField, IntField, ShortField
from scapy.packet import Raw, bind_layers

from ferryd.protocol.routing.measures import from_step, read_forecast
from ferryd.protocol.wire.survey import SurveyKind
from ferryd.protocol.wire.vitals import size_of_step
from ferryd.scheduler.queueing.cargo_class import CargoClass

from ._fields import Id, Layer, Malformed, Rows, Text, Values, choice


def _rounded(value: float) -> float:
    """Three digits are more than the logarithmic scale resolves."""
    return float(f"{value:.3g}")


class LinkMeasure(Layer):
    """A row of `Measures`: the rate of the link to a neighbour, and the lowest class it carries."""

    name = "link-measure"
    fields_desc = [ByteField("rate_step", 0), choice("carries", CargoClass.BULK, CargoClass)]

    def derived(self) -> dict[str, object]:
        return {"bytes_per_second": _rounded(from_step(self.rate_step))}


class ContactMeasure(Layer):
    """A row of `Measures`: the time between a contact's visits, and the bytes that each carries.
    `bits` holds its lateness, whether it is overdue, and the lowest class that it carries."""

    name = "contact-measure"
    fields_desc = [ByteField("gap_step", 0), ByteField("volume_step", 0), ByteField("bits", 0x80)]

    def derived(self) -> dict[str, object]:
        forecast = read_forecast(self.gap_step, self.volume_step, self.bits)
        return {
            "gap_seconds": _rounded(forecast.gap),
            "volume_bytes": _rounded(forecast.volume),
            "lateness": forecast.lateness,
            "is_overdue": forecast.is_overdue,
            "carries": str(forecast.carries),
        }


class Measures(Layer):
    """The payload of an `Entry`, with rows in the order of the entry's neighbours and contacts. A
    step n stands for 2**((n - 1) / 4), and step 0 for an unknown value."""

    name = "measures"
    fields_desc = [
        ByteField("quota_step", 0),
        Rows("links", LinkMeasure),
        Rows("contacts", ContactMeasure),
    ]

    def derived(self) -> dict[str, object]:
        return {"quota_bytes": _rounded(from_step(self.quota_step))}

    def do_dissect_payload(self, s: bytes) -> None:
        if s:  # a node ignores an end that it cannot read as vitals
            found = Vitals.read(s)
            self.add_payload(Raw(s) if isinstance(found, Malformed) else found)


class Vitals(Layer):
    """The payload of `Measures`: a node's release, clock and health. A step n stands for
    2**(n / 1024) - 1 bytes."""

    name = "vitals"
    fields_desc = [
        ByteField("major", 0),
        ByteField("minor", 0),
        ByteField("patch", 0),
        IntField("time_of_day", 0),
        ShortField("disk_free_step", 0),
        ShortField("waiting_step", 0),
        Values(Text("problems")),
    ]

    def derived(self) -> dict[str, object]:
        steps = {"disk_free": self.disk_free_step, "waiting_bytes": self.waiting_step}
        return {name: size_of_step(step) for name, step in steps.items()}


class Survey(Layer):
    """A message about what a link can carry (message type 15). A probe's payload is padding."""

    name = "survey"
    fields_desc = [choice("kind", SurveyKind.FIRST_PROBE, SurveyKind)]


class SurveyRate(Layer):
    """The rate that the spacing of two probes showed to their receiver."""

    name = "survey-rate"
    fields_desc = [IEEEFloatField("bytes_per_second", 0)]


class SurveyCarries(Layer):
    """The lowest class of cargo that the sender allows on this link."""

    name = "survey-carries"
    fields_desc = [choice("carries", CargoClass.BULK, CargoClass)]


class SurveyStranger(Layer):
    """The sender has no record of an earlier contact with the receiver. Its records go back for
    `seconds`, in which it has `met` these nodes."""

    name = "survey-stranger"
    fields_desc = [IEEEFloatField("seconds", 0), Values(Id("met"))]


bind_layers(Survey, SurveyRate, kind=int(SurveyKind.RATE))
bind_layers(Survey, SurveyCarries, kind=int(SurveyKind.CARRIES))
bind_layers(Survey, SurveyStranger, kind=int(SurveyKind.STRANGER))
