"""Denoising, inpainting and deblurring with a patch prior."""
