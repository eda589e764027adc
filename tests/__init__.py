"""`make test` runs these with pytest; the TestCases among them pass under `trial tests` too."""
