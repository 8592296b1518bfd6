import pytest
import scipy.sparse

import gpucg


@pytest.fixture
def read(tmp_path):
    def read_content(content, name="file", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        found = gpucg.io.read_matrix(tmp_path / name, **options)
        return found.toarray() if scipy.sparse.issparse(found) else found

    return read_content
