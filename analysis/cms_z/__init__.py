"""The Z boson's p_T from CMS's open data. Each script runs on its own: see docs/tutorials/real-data.md."""
