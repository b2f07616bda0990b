"""The three applications of Jiang and Powell's paper, one a file."""
