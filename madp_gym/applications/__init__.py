"""The registered models, one a file: three from Jiang and Powell's paper, and three others."""
