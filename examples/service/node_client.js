// Push a TDM and pull a TLE, with nothing of orbfuse but its .proto files.
//
//   npm install @grpc/grpc-js @grpc/proto-loader
//   node node_client.js PROTO_FOLDER HOST:PORT TDM_FILE OBJECT

const fs = require("node:fs");
const path = require("node:path");
const { promisify } = require("node:util");
const grpc = require("@grpc/grpc-js");
const loader = require("@grpc/proto-loader");

const [protoFolder, address, file, object] = process.argv.slice(2);
const protos = ["messages", "jobs", "orbits"].map((name) => `orbfuse_api/v1/${name}.proto`);
const definitions = loader.loadSync(protos, { includeDirs: [protoFolder], longs: String });
const api = grpc.loadPackageDefinition(definitions).orbfuse_api.v1;

const metadata = new grpc.Metadata();
if (process.env.ORBFUSE_TOKEN) metadata.set("authorization", `Bearer ${process.env.ORBFUSE_TOKEN}`);

async function call(service, method, request) {
  // Any address but loopback needs grpc.credentials.createSsl().
  const client = new api[service](address, grpc.credentials.createInsecure());
  try {
    return await promisify(client[method].bind(client))(request, metadata);
  } finally {
    client.close();
  }
}

async function main() {
  const content = fs.readFileSync(file);
  await call("MessageService", "PushMessage", { content, fileName: path.basename(file) });

  let answer = {};
  while (!answer.settled) {
    answer = await call("JobService", "WaitUntilSettled", { cursor: answer.cursor });
  }

  const request = { object: `objects/${object}`, format: "ORBIT_FORMAT_TLE" };
  process.stdout.write((await call("OrbitService", "ExportOrbit", request)).content);
}

main().catch((error) => {
  console.error(error.details ?? error.message);
  process.exitCode = 1;
});
