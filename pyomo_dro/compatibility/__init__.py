"""What the pickles of earlier releases need. Private."""
