"""Agreement with the referees and with earlier commits. These print, and store nothing."""
