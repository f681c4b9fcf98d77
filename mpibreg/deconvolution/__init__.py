"""Blurred images: their axes, the point-spread function, the border, tiles, and `deblur`."""
