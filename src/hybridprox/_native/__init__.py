"""The boundary with the Fortran core."""
