"""What pages and endpoints share: requests, responses, headers, limits and the bases of the REST API."""
