from proctor_client import SyncClient

with SyncClient() as client, client.start_sandbox(image="proctor/base", env={"NAME": "world"}) as sandbox:
    sandbox.write("greet.sh", 'echo "hello $NAME"')
    print(sandbox.exec("sh greet.sh")["stdout"], end="")
