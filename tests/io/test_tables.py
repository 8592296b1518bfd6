"""Delimited text: the same numbers, or an error that names the cause."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpucg.io import delimited


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        *((f"load\n1{space}234,5\n2{space}500,0", [1234.5, 2500]) for space in " \xa0\u2009\u202f\u2007"),
        ("1\xa0234,5\n2\xa0500,0", [1234.5, 2500]),
        ("load [kN]\n1,234.5\n2,500.0", [1234.5, 2500]),
        ("a;b\n1 234,5;1'000\n2;3", [[1234.5, 1000], [2, 3]]),
        ("100 200\n300 400", [[100, 200], [300, 400]]),
        ("100,200.5\n300,40.5", [[100, 200.5], [300, 40.5]]),
        ("load\n1,5\n2,6", [1.5, 2.6]),
        ("1,05\n2,6", [1.05, 2.6]),
        ("1,5E+03\n2,6E-01", [1500, 0.26]),
        ("0\n1.5\n2.5", [0, 1.5, 2.5]),
        (",wind\n0,1.5\n2,2.5", [1.5, 2.5]),
        ("Unnamed: 0,wind\n7,1.5\n2,2.5", [1.5, 2.5]),
        ("node,wind\nroof,1.5\nnorth wall,2.5", [1.5, 2.5]),
        ("roof 1.5\nwall 2.5", [1.5, 2.5]),
        ("node,wind\n0,1.5\n1,2.5\n2,3", [1.5, 2.5, 3]),
        ("wind,node\n1.5,0\n2.5,1\n3,2", [1.5, 2.5, 3]),
        ("Node ID;wind;snow\n10;1,5;1\n20;2,5;2", [[1.5, 1], [2.5, 2]]),
        ("N,M\n1,1.5\n2,2.5", [[1, 1.5], [2, 2.5]]),
        ("dof,load\nux,1.5\n2y,2.5", [1.5, 2.5]),
        ("dof,load\n1x,1.5\n1y,2.5", [1.5, 2.5]),
        ("место,сила\nЧердак,1.5\nчаша,2.5".encode("cp1251"), [1.5, 2.5]),
        ("位置,风\n北,1.5\n北墙,2.5".encode("gbk"), [1.5, 2.5]),
        ("10 Hz,20 Hz\n1.5,2\n3,4", [[1.5, 2], [3, 4]]),
        ("place;2,5kN;5kN\nroof;1,5;2\nwall;3;4", [[1.5, 2], [3, 4]]),
        ("wind,note\n1.5,checked\n2.5,\n3,2 people", [1.5, 2.5, 3]),
        ("wind,remarks,snow\n1.5,,1\n2.5,,2", [[1.5, 1], [2.5, 2]]),
        ("Bridge, north\nplace,wind\nroof,1.5\nwall,2.5", [1.5, 2.5]),
        ("place,wind\nunit,kN\nroof,1.5\nwall,2.5", [1.5, 2.5]),
        ("day;wind\n01.03.2024;1,5\n02.03.2024;2,5", [1.5, 2.5]),
        (",2023,2024\nroof,1.5,1\nwall,2.5,2", [[1.5, 1], [2.5, 2]]),
        ('"wind"\n"3" 1.5\n"1" 2.5', [1.5, 2.5]),
        ("value,col,row\n1.5,0,1", [[0, 0], [1.5, 0]]),
        ("Loads 2024\n1.5 2\n3 4", [[1.5, 2], [3, 4]]),
        ("\t1 2\n\t3 4", [[1, 2], [3, 4]]),
        ("1.5,\t2\n3,\t4", [[1.5, 2], [3, 4]]),
    ],
)
def test_is_read(read, content, expected):
    assert_array_equal(read(content), np.array(expected, float), strict=True)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("1 234,5\n2 500,0", "line 1: .*reads as 1 and 234.5 or as 1234.5"),
        ("Load cases\n1,5\n2,6", "line 2: .*1 and 5 or as 1.5.*decimal"),
        ("label,wind\nnorth,<0.1\nsouth,3.5\neast,5.5", "line 2: '<0.1'"),
        ("label,wind\nnorth,calm\nsouth,3.5\neast,5.5", "line 2: 'calm'"),
        ("north;~3\nsouth;3,5", "line 1: '~3'"),
        ("wind\n<1\n3.5", "line 2: '<1'"),
        ("node,wind\n1,1.5\n3,2.5\n2,3.5", "line 4: .*does not count up"),
        ("1,234.5\n2,500.5", "1 and 234.5 or as 1234.5"),
        ("load\nabout 1.5\n2.5", "line 2: 'about 1.5'"),
        ("Loads\n1,5\n2,6", "decimal"),
        ("1.234,5\n2.500,0", "decimal"),
        ("1.234;5\n2.500;6", "1.234 and 5 or as 1234 and 5"),
        ("wind\tsnow\n1\t\n\t2", "line 2: .*column 'snow' is empty"),
        ("1\t\t2\n3\t4\t", "line 1: .*column 2 is empty"),
        *(
            (f"wind\n{word}\n1.5\n2.5", "line 2")
            for word in ("#N/A", "#DIV/0!", "#WERT!", "NA", "null", '""', "-")
        ),
        ("wind,snow\nNA,NA\n1.5,2", "line 2: 'NA'"),
        ("1.5 #N/A\n2.5 #N/A", "line 1: '#N/A'"),
        (",2\n3,4.5", "line 1: .*empty"),
        ("1.5,2\n3,4\ntotal,6", "line 3: 'total'"),
        ("1.5kN,2\n2.5kN,3", "line 1: '1.5kN'"),
        ("(1.5)\n2.5", r"line 1: '\(1.5\)'"),
        ("wind\tsnow\n1\t1.5\t2\n3\t2.5\t4", "row labels or values"),
        ("0,1\n1.5,2.0", "header of column numbers"),
        ("row,col,value\n2,2,2\n3,3,3", "index base.*from 0 or from 1"),
        ("row,col,value\n1.5,1,2", "whole numbers"),
    ],
)
def test_is_refused(read, content, words):
    with pytest.raises(ValueError, match=words):
        read(content)


def written(values, generator):
    """The same table as pandas, R, Excel and MATLAB write it, and whether that must be readable."""
    rows, columns = values.shape
    names = ["wind", "snow", "dead load", "ice"][:columns]
    kept = np.sort(generator.choice(3 * rows, rows, replace=False))
    for (delimiter, decimal), index in itertools.product(
        [",.", ";,", "\t.", "\t,", ",,", " ."], [kept, kept.astype(str) + "a", None]
    ):
        frame = pd.DataFrame(
            values, None if index is None else [f"n{i}" if isinstance(i, str) else i for i in index], names
        )
        yield (
            frame.to_csv(sep=delimiter, decimal=decimal, index=index is not None),
            delimiter in ";\t" and columns > 1,
        )
    yield pd.DataFrame(values).to_csv(), True
    if columns > 1:  # A lone 0 above short numbers can only be taken for a value.
        yield pd.DataFrame(values).to_csv(index=False), False
    for delimiter, decimal, corner in ((",", ".", '"",'), (";", ",", '"";'), (" ", ".", ""), ("\t", ",", "")):
        lines = (
            f'"{i + 1}"{delimiter}' + delimiter.join(f"{v:.15g}".replace(".", decimal) for v in row)
            for i, row in zip(kept, values, strict=True)
        )
        yield corner + delimiter.join(f'"{name}"' for name in names) + "\n" + "\n".join(lines), decimal == "."
    for delimiter, decimal, group in (",.,", ";,.", ";, ", "\t,\xa0", ";.'", "\t.,"):
        texts = [[f"{v:,.6f}".translate({44: group, 46: decimal}) for v in row] for row in values]
        body = "\r\n".join(delimiter.join(f'"{t}"' if delimiter in t else t for t in row) for row in texts)
        yield from (
            (heading + body, columns > 1)
            for heading in ("", delimiter.join(names) + "\r\n", "Load cases\r\n")
        )
    yield "\n".join("".join(f"{v:16.7e}" for v in row) for row in values), True
    yield "\n".join(",".join(f"{v:.15g}" for v in row) for row in values), False


@pytest.mark.parametrize("seed", range(40))
def test_round_trip(read, seed):
    generator = np.random.default_rng(seed)
    shape = generator.integers(2, 6), generator.integers(1, 5)
    values = generator.uniform(-1 if seed % 2 else 0.1, 1, shape) * 10.0 ** generator.integers(0, 7)
    values = values.round(generator.integers(0, 6)) + 0.0
    for text, must_read in written(values, generator):
        try:
            found = read(text)
        except ValueError as error:
            assert "ambiguous" in str(error) and not (must_read and "thousands" not in str(error)), text  # noqa: PT017, PT018
        else:
            assert_allclose(
                found, values.squeeze(1) if shape[1] == 1 else values, rtol=1e-7, err_msg=text, strict=True
            )


@pytest.mark.parametrize(
    "options", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t", "index": False}, {"sep": " ", "index": False}]
)
def test_large_table_is_read_by_numpy_and_checked_to_its_end(read, monkeypatch, options):
    values, lengths, lines = np.random.default_rng(0).standard_normal((2000, 3)), [], delimited._lines
    text = pd.DataFrame(values, columns=list("abc")).to_csv(**options)
    monkeypatch.setattr(delimited, "_lines", lambda text: lengths.append(len(text)) or lines(text))
    assert_array_equal(read(text), values)
    assert max(lengths) < len(text) / 4
    delimiter = options.get("sep", ",")
    for ending in (f"{delimiter}7\n", "x\n", f"\n1{delimiter}2\n"):
        with pytest.raises(ValueError, match=r"line \d"):
            read(text.rstrip() + ending)
