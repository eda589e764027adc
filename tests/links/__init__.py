"""Links that break, crawl or stall, peers with quirks, and the limits."""
