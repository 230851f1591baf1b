"""scapy layers for ferryd's wire format, and the keys to decrypt it. docs/decode.md is the manual.

Importing this package binds UDP port 7477 to `Datagram`. It needs scapy, from the extra `decode`.
"""

from ._cargo import Cargo, CargoCustody, Envelope, Lane, LaneReport
from ._datagrams import (
    Answer,
    Beacon,
    BeaconBody,
    Call,
    Datagram,
    Gossip,
    GossipEntry,
    Greeting,
    Hello,
    Introduction,
    Path,
    PathHello,
    PathIntroduction,
    RttEcho,
    Session,
    Welcome,
)
from ._fields import Malformed
from ._frames import Ack, Claim, Frame, Frames, Goodbye, Piece, Ping, Reports, Weights, Whole
from ._identity import (
    Holdings,
    KeyedReceipt,
    Proof,
    Record,
    RecordPart,
    RecordRow,
    Records,
    SealedChunk,
    Signature,
)
from ._keys import Keys, SealedError
from ._measures import (
    ContactMeasure,
    LinkMeasure,
    Measures,
    Survey,
    SurveyCarries,
    SurveyRate,
    SurveyStranger,
    Vitals,
)
from ._messages import (
    Carried,
    Entry,
    Levels,
    Offer,
    Reopen,
    Routed,
    Shadow,
    Summary,
    TakesTrains,
    Train,
    Waybill,
)
from ._parcels import (
    Custody,
    FileAnswer,
    FileQuery,
    FileReceipt,
    Fragment,
    MailManifest,
    MailReceipt,
    Manifest,
    Parcel,
)
from ._rows import (
    Backlog,
    Bar,
    Contact,
    EntryFigure,
    Fare,
    Figure,
    Report,
    Run,
    Sighting,
    Subnet,
    Version,
)
from ._tunnel import (
    Block,
    Echo,
    Part,
    PathFrames,
    PathPadding,
    Payload,
    Rank,
    Receipt,
    Repair,
    Source,
    TunnelPiece,
    TunnelWhole,
    Verdict,
)

__all__ = [
    "Ack", "Answer", "Backlog", "Bar", "Beacon", "BeaconBody", "Block", "Call", "Cargo",
    "CargoCustody", "Carried", "Claim", "Contact", "ContactMeasure", "Custody", "Datagram", "Echo",
    "Entry", "EntryFigure", "Envelope", "Fare", "Figure", "FileAnswer", "FileQuery", "FileReceipt",
    "Fragment", "Frame", "Frames", "Goodbye", "Gossip", "GossipEntry", "Greeting", "Hello",
    "Holdings", "Introduction", "KeyedReceipt", "Keys", "Lane", "LaneReport", "Levels",
    "LinkMeasure", "MailManifest", "MailReceipt", "Malformed", "Manifest", "Measures", "Offer",
    "Parcel", "Part", "Path", "PathFrames", "PathHello", "PathIntroduction", "PathPadding",
    "Payload", "Piece", "Ping", "Proof", "Rank", "Receipt", "Record", "RecordPart", "RecordRow",
    "Records", "Reopen", "Repair", "Report", "Reports", "Routed", "RttEcho", "Run", "SealedChunk",
    "SealedError", "Session", "Shadow", "Sighting", "Signature", "Source", "Subnet", "Summary",
    "Survey", "SurveyCarries", "SurveyRate", "SurveyStranger", "TakesTrains", "Train",
    "TunnelPiece", "TunnelWhole", "Verdict", "Version", "Vitals", "Waybill", "Weights", "Welcome",
    "Whole",
]  # fmt: skip
