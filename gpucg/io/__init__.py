def read_matrix(p):
    import scipy.io, scipy.sparse

    return scipy.sparse.csr_array(scipy.io.mmread(p))
