// Preloaded into server-everything, which would listen on every interface and has a tool that fetches any URL.

import { Server } from "node:net";

const { listen } = Server.prototype;
Server.prototype.listen = function (port, onListening) {
  this.once("listening", () => console.log(`Bound to ${this.address().address}:${this.address().port}`));
  return listen.call(this, Number(port), "127.0.0.1", onListening);
};

globalThis.fetch = () => Promise.reject(new Error("This server may not fetch."));
