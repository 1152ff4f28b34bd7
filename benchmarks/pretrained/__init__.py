"""`compress` on pretrained networks, beside SVDs and int8. These download their models."""
