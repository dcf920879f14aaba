"""Close a new service with tokens, one for each kind of user, and back it up.

python administrator.py CENTRE SENSOR BACKUP_FILE
"""

import sys

from orbfuse.client import Client

centre, sensor, backup = sys.argv[1:]

with Client() as anyone:  # A new server on loopback needs no token, until this one is made.
    secret = anyone.create_token("administrator", "operations").secret

with Client(token=secret) as client:
    print("administrator", secret)
    for role, subject in [("centre", centre), ("sensor", sensor), ("consumer", "the public")]:
        print(role, client.create_token(role, subject, days=90).secret)
    client.backup(backup)
