"""Chen, Fairag and Al-Mahdi, "Preconditioning Techniques for an Image Deblurring Problem"."""
