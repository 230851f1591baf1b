"""Seeded file contents of the kinds that field sites send, for tests and benchmarks."""

import json
import math
import random
import struct
from datetime import datetime, timedelta
from itertools import count

_START = datetime(2031, 5, 17)


def _cut(size, pieces):
    content = bytearray()
    while len(content) < size:
        piece = next(pieces)
        content += piece.encode() if isinstance(piece, str) else piece
    return bytes(content[:size])


def _weather(rng):
    temperature, humidity, pressure = 12.0, 60.0, 1013.0
    for n in count():
        temperature += rng.gauss(0, 0.05)
        humidity = min(max(humidity + rng.gauss(0, 0.2), 0), 100)
        pressure += rng.gauss(0, 0.03)
        yield _START + timedelta(minutes=n), temperature, humidity, pressure, 12.8 - n % 1440 / 3000


def logger_csv(size, seed=0):
    """A weather station's readings, which drift."""

    def lines():
        yield "time,station,temperature,humidity,pressure,battery\r\n"
        for at, *values in _weather(random.Random(seed)):
            yield "{},ridge-2,{:.2f},{:.1f},{:.1f},{:.2f}\r\n".format(at.isoformat(), *values)

    return _cut(size, lines())


def noisy_csv(size, seed=0):
    """Readings that are independent of each other, with gaps and a varying number of decimals."""
    rng = random.Random(seed)

    def line(n):
        wind = "" if rng.random() < 0.05 else round(rng.expovariate(0.3), 2)
        return f"{1936742400 + 10 * n};{round(rng.gauss(0, 3), 2)};{rng.randrange(360)};{wind}\n"

    return _cut(size, map(line, count()))


def json_lines(size, seed=0):
    def line(reading):
        at, temperature, humidity, *_ = reading
        fields = {"at": str(at), "celsius": round(temperature, 2), "humidity": round(humidity)}
        return json.dumps(fields) + "\n"

    return _cut(size, map(line, _weather(random.Random(seed))))


def prose(size, seed=0):
    """Made-up words, whose frequencies follow Zipf's law."""
    rng = random.Random(seed)
    words = ["".join(rng.choices("etaoinshrdlucmfw", k=rng.randint(2, 9))) for _ in range(2000)]
    weights = [1 / rank for rank in range(1, len(words) + 1)]
    sentences = (rng.choices(words, weights, k=rng.randint(3, 200)) for _ in count())
    return _cut(size, (" ".join(each) + ".\n" for each in sentences))


def samples(size, seed=0):
    """A seismometer's 32-bit samples."""
    rng = random.Random(seed)
    values = (round(3000 * math.sin(n / 50) + rng.gauss(0, 20)) for n in count())
    return _cut(size, (struct.pack("<i", value) for value in values))


def noise(size, seed=0):
    """Bytes that do not compress, as a photo's do not."""
    return random.Random(seed).randbytes(size)


COMPRESSIBLE = (logger_csv, noisy_csv, json_lines, prose, samples)
