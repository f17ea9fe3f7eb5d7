import type { Caller } from "./caller.js";
import type { Refusal } from "./refusal.js";
import type { Verifier, Watch } from "./verifier.js";

type RequestId = string | number;

interface Message {
  jsonrpc: "2.0";
  id?: RequestId;
  method?: string;
  params?: Record<string, unknown>;
  error?: { code: number; message: string };
}

/** What is needed of a server transport, in both generations of the MCP SDK. */
export interface McpTransport {
  onmessage?(message: Message, extra?: { authInfo?: { extra?: Record<string, unknown> } }): void;
  onclose?(): void;
  send(message: Message, options?: object): Promise<void>;
  close(): Promise<void>;
}

const CANCELLED = "notifications/cancelled";
const CONNECTION_CLOSED = -32000;

const ignore = () => undefined;

/** Watches the caller of each request until it is answered. A handler may outlive its HTTP connection. */
export function watchHandlers(transport: McpTransport, verifier: Verifier): void {
  const dispatch = transport.onmessage?.bind(transport);
  if (!dispatch) throw new TypeError("Connect the server to the transport first.");
  const send = transport.send.bind(transport);
  const onclose = transport.onclose?.bind(transport);
  const watches = new Map<unknown, Watch>();

  const forget = (id: unknown) => {
    watches.get(id)?.stop();
    watches.delete(id);
  };
  const cancel = (id: RequestId): boolean => {
    // SDK 1.x ignores the cancellation of the ids 0 and "".
    if (!id) return false;
    const watch = watches.get(id);
    dispatch({ jsonrpc: "2.0", method: CANCELLED, params: { requestId: id } });
    // The SDK acts on it asynchronously, and the id stays taken until then.
    setImmediate(() => {
      if (watches.get(id) === watch) forget(id);
    });
    return true;
  };
  /** Lets the transport free the request's stream. It fails if the connection is gone already. */
  const refuse = (id: RequestId, { signal }: Watch) => {
    const { message } = signal.reason as Refusal;
    send({ jsonrpc: "2.0", id, error: { code: CONNECTION_CLOSED, message } }).catch(ignore);
  };
  /** Aborts every handler, for when the SDK cannot be told which one. */
  const endSession = () => void transport.close().catch(ignore);

  transport.onmessage = (message, extra) => {
    const { id, method, params } = message;
    const caller = extra?.authInfo?.extra?.caller as Caller | undefined;
    if (id === undefined || method === undefined || !caller) {
      dispatch(message, extra);
      // A cancelled request is never answered. The SDK may have rejected the client's notification, so it is repeated.
      if (method === CANCELLED && watches.has(params?.requestId)) cancel(params?.requestId as RequestId);
      return;
    }
    // The SDK would lose its hold on the earlier handler with this id.
    if (watches.has(id)) {
      endSession();
      return;
    }
    const watch = verifier.watch(caller);
    if (watch.signal.aborted) {
      refuse(id, watch);
      return;
    }
    watches.set(id, watch);
    watch.signal.addEventListener("abort", () => {
      if (cancel(id)) refuse(id, watch);
      else endSession();
    });
    dispatch(message, extra);
  };
  transport.send = (message, options) => {
    if (message.method === undefined) forget(message.id);
    return send(message, options);
  };
  transport.onclose = () => {
    for (const id of watches.keys()) forget(id);
    onclose?.();
  };
}
