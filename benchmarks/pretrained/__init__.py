"""`compress` on pretrained networks, beside two kinds of SVD. These download their models."""
