"""serve_s3.py FOLDER: serves it as a bucket of that name with moto, on loopback. Prints the URL."""

import logging
import os
import sys
import threading
from pathlib import Path

import boto3
from moto.server import ThreadedMotoServer

os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
logging.getLogger("werkzeug").setLevel(logging.ERROR)
server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
server.start()
url, bucket = f"http://127.0.0.1:{server.get_host_and_port()[1]}", sys.argv[1]
keys = {"aws_access_key_id": "made-up", "aws_secret_access_key": "made-up"}
client = boto3.client("s3", endpoint_url=url, region_name="us-east-1", **keys)
client.create_bucket(Bucket=bucket)
for path in Path(bucket).rglob("*"):
    key = path.relative_to(bucket).as_posix()
    if path.is_file():
        client.put_object(Bucket=bucket, Key=key, Body=path.read_bytes())
    else:
        client.put_object(Bucket=bucket, Key=f"{key}/")  # As consoles mark a folder.
print(url, flush=True)
threading.Event().wait(1200)
