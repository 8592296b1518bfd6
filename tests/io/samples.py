"""One matrix in every format that is read."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
import zlib

import numpy as np
import scipy.io
import scipy.sparse

MATRIX = [[10.5, -0.25], [-0.25, 300]]
HEADER = "%%MatrixMarket matrix coordinate real symmetric\n"
CLEAN = HEADER + "% café\n2 2 3\n1 1 10.5\n2 1 -0.25\n2 2 300\n"
RUTHERFORD = (
    f"{'A bridge':72}bridge\n{3:14}{1:14}{1:14}{1:14}\nrsa{2:25}{2:14}{3:14}{0:14}\n"
    f"{'(16I5)':16}{'(16I5)':16}{'(1P,3D10.4)':20}\n    1    3    4\n"
    "    1    2    2\n1.0500D+01-2.500D-013.0000+002\n"
)


def saved(save, *arrays, **named):
    buffer = io.BytesIO()
    save(buffer, *arrays, **named)
    return buffer.getvalue()


def tar(buffer, members):
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        for name, text in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(text.encode())
            archive.addfile(member, io.BytesIO(text.encode()))


def zipped(buffer, members):
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, text in members.items():
            archive.writestr(zipfile.ZipInfo(name), text, zipfile.ZIP_DEFLATED)


def harwell(buffer):
    text = io.StringIO()
    scipy.io.hb_write(text, scipy.sparse.csc_array(MATRIX))
    buffer.write(text.getvalue().encode())


def petsc_file(matrix, b=None, scalar=">f8"):
    rows = scipy.sparse.csr_array(matrix)
    integers = np.concatenate([[1211216, *rows.shape, rows.nnz], np.diff(rows.indptr), rows.indices])
    data = integers.astype(">i4").tobytes() + rows.data.astype(scalar).tobytes()
    return (
        data
        if b is None
        else data + np.array([1211214, len(b)], ">i4").tobytes() + b.astype(scalar).tobytes()
    )


def with_loads(description, cards):
    """RUTHERFORD with right-hand sides, as Harwell–Boeing stores them."""
    title, counts, shape, formats, rest = RUTHERFORD.split("\n", 4)
    lines = len(cards.splitlines())
    return f"{title}\n{counts}{lines:14}\n{shape}\n{formats}{'(3F6.1)':20}\n{description}\n{rest}{cards}"


def without_end_marker(variables):
    """A .mat file whose zlib stream is flushed, but not finished."""
    plain = saved(scipy.io.savemat, variables)
    stream = zlib.compressobj()
    packed = stream.compress(plain[128:]) + stream.flush(zlib.Z_SYNC_FLUSH)
    return plain[:128] + np.array([15, len(packed)], np.uint32).tobytes() + packed


FULL_LOADS = with_loads(
    f"FGX{2:25}{0:14}", "   1.0   2.0   3.0\n   4.0\n" + "   9.0   9.0   9.0\n   9.0\n" * 2
)
SPARSE_LOADS = with_loads(f"M  {2:25}{2:14}", "    1    2    3\n    2    1\n   5.0   6.0\n")
SUITESPARSE = {"bridge/bridge_b.mtx": "1", "bridge/bridge.mtx": CLEAN, "bridge/README.txt": "A bridge."}
PROBLEM = {"Problem": {"name": "HB/bridge", "A": scipy.sparse.csc_array(MATRIX), "b": np.ones(2)}}
FORMATS = {
    "petsc": petsc_file(MATRIX, np.ones(2)),
    "mat, version 4": saved(scipy.io.savemat, {"A": scipy.sparse.csc_array(MATRIX)}, format="4"),
    "mtx": CLEAN.encode(),
    "array": b"%%MatrixMarket matrix array real symmetric\n2 2\n10.5\n-.25\n300\n",
    "rb": RUTHERFORD.encode(),
    "hb with loads": FULL_LOADS.encode(),
    "hb with sparse loads": SPARSE_LOADS.encode(),
    "mat without end marker": without_end_marker({"K": np.array(MATRIX)}),
    "mat with several matrices": saved(scipy.io.savemat, {"M": np.eye(2), "A": np.array(MATRIX)}),
    "hb": saved(harwell),
    "csv": b'Loads\n\n"","a","b"\n"x",10.5,-0.25\n"y",-0.25,3e2 # note\n',
    "csv2": b"a;b\n10,5;-0,25\n-0,25;300\n",
    "triplets": b"row,col,value\n1,1,10.5\n2,1,-.25\n1,2,-.25\n2,2,100\n2,2,200\n",
    "triplets from 0": b"i\tj\tx\n0\t0\t10.5\n1\t0\t-.25\n0\t1\t-.25\n1\t1\t300\n",
    "npy": saved(np.save, MATRIX),
    "npz": saved(scipy.sparse.save_npz, scipy.sparse.csc_array(MATRIX), compressed=False),
    "bz2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": saved(zipped, {"A.mtx": CLEAN, "__MACOSX/._A.mtx": "x"}),
    "tar": saved(tar, {"bridge/bridge.rb": RUTHERFORD}),
    "tar.gz": gzip.compress(saved(tar, SUITESPARSE), mtime=0),
    "mat": saved(scipy.io.savemat, PROBLEM, do_compression=True),
    "unpacked mat": saved(scipy.io.savemat, PROBLEM),
    "dense mat": saved(scipy.io.savemat, {"K": np.array(MATRIX)}, do_compression=True),
}
