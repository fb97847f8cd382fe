"""What is measured once for a whole image, so that its parts agree: units and channels."""
