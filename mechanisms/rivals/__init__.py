"""The mechanisms that the paper's and ours are compared with, a file each."""
