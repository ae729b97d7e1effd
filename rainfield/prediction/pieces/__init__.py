"""Merging and nowcasting from a fit in pieces, a block of the result at a time."""
