"""Damages each sample in many seeded ways, and reads it: ``python -m tests.io.fuzz ROUNDS``.

Under the cap on memory and time, only ValueError or OSError may come out.
"""

import random
import resource
import signal
import sys
import tempfile
import warnings
from pathlib import Path

import gpucg.io
from tests.io.samples import FORMATS

PIECES = [
    b"",
    b"\n",
    b" ",
    b",",
    b";",
    b"\t",
    b'"',
    b"-",
    b"0",
    b"#",
    b"%",
    b"(",
    b")",
    b"e",
    b"j",
    b".",
    b"nan",
]
PIECES += [b"9" * 9, b"9" * 30, b"1e999", b"\xff" * 4, b"\0", "\xa0".encode(), "²".encode(), b"1" * 5000]


def damaged(data, choose):
    for _ in range(choose.randint(1, 4)):
        at = choose.randrange(min(len(data), 700) + 1)
        piece = choose.choice(
            [choose.choice(PIECES), choose.randbytes(1), data[choose.randrange(at + 1) : at]]
        )
        data = data[:at] + piece + data[at + choose.choice([0, 1, len(piece), len(piece), 9, len(data)]) :]
    return data


def main(rounds):
    resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))
    warnings.simplefilter("error", RuntimeWarning)
    with tempfile.TemporaryDirectory() as folder:
        path, refused = Path(folder, "file"), 0
        for name, data in FORMATS.items():
            for seed in range(rounds):
                path.write_bytes(content := damaged(data, random.Random(seed)))
                signal.alarm(10)
                try:
                    gpucg.io.read_matrix(path)
                except (ValueError, OSError) as error:
                    assert str(error).startswith(str(path)), (name, content, error)  # noqa: PT017
                    refused += 1
                except Exception as error:
                    raise AssertionError((name, content)) from error
    print(refused, "refused")


if __name__ == "__main__":
    main(int(sys.argv[1]))
