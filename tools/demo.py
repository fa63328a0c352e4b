"""Prove the best ten genes of two public data sets."""

import spca_nb as sp

for title, load in [("Tissue gene expression", sp.datasets.tissue), ("NCI60 cell lines", sp.datasets.nci60)]:
    genes, _ = load()
    print(f"\n{title}: {genes.shape[0]} samples of {genes.shape[1]:,} genes")
    print(sp.solve(genes, k=10))
