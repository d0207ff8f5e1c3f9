import js from "@eslint/js";
import globals from "globals";
import typescript from "typescript-eslint";

export default [
  { ignores: ["**/stubs"] },
  { languageOptions: { globals: globals.node } },
  { files: ["**/inspector/page/*"], languageOptions: { globals: globals.browser } },
  js.configs.recommended,
  ...typescript.configs.recommended,
];
