import js from "@eslint/js";
import { defineConfig, globalIgnores } from "eslint/config";
import globals from "globals";

export default defineConfig(
  globalIgnores([".build", ".venv"]),
  js.configs.recommended,
  { languageOptions: { globals: globals.node }, rules: { eqeqeq: "error", "prefer-const": "error" } },
  // For the functions that run in the page.
  {
    files: ["browser.test.js", "hostile-upstream.test.js", "support/chromium.js"],
    languageOptions: { globals: { document: "readonly", getComputedStyle: "readonly" } },
  },
);
