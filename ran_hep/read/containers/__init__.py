"""The containers that events come in. Each gives named columns for a range of entries."""
