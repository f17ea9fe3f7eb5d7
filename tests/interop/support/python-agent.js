import { inSuite, PYTHON } from "./paths.js";
import { Program } from "./processes.js";

/** Drives python_agent.py, with the methods of `TypeScriptAgent`. */
export class PythonAgent {
  #program;
  #person;
  #linesRead = 0;

  constructor(t, url, person, { clientMetadataUrl } = {}) {
    const args = [inSuite("support/python_agent.py"), url, clientMetadataUrl].filter(Boolean);
    this.#program = new Program(t, PYTHON, args);
    this.#person = person;
  }

  call(tool) {
    return this.#ask(`call ${tool}`);
  }

  send(method, params = {}) {
    return this.#ask(`send ${method} ${JSON.stringify(params)}`);
  }

  protocol() {
    return this.#ask("protocol");
  }

  refresh() {
    return this.#ask("refresh");
  }

  tokens() {
    return this.#ask("tokens");
  }

  async #ask(command) {
    this.#program.tell(command);
    for (;;) {
      const nextLine = () => this.#program.stdout.split("\n").slice(0, -1)[this.#linesRead];
      const { open, result, error } = JSON.parse(await this.#program.until(`answering "${command}"`, nextLine));
      this.#linesRead++;
      if (error) throw Object.assign(new Error(error.message), error);
      if (!open) return result;
      // The SDK opens a page of its own, which redirects to Hallpass.
      const authorizationUrl = (await fetch(open, { redirect: "manual" })).headers.get("location");
      await fetch(await this.#person.approve(authorizationUrl));
    }
  }
}
