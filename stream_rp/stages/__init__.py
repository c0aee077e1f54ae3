"""The four stages of the search: messages in, messages out, and no transport."""
