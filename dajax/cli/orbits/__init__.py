"""The commands on tracking files: `dajax fit`, `track` and `inspect`."""
