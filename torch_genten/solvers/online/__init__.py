"""`update`: a model follows a stream, and stands for the entries that have gone by."""
