"""What a fit minimises: the loss, the penalties, and the record of both."""
