"""The replay's report: one offline HTML page."""
