import js from '@eslint/js';
import globals from 'globals';

export default [
  js.configs.recommended,
  { ignores: ['src/**'], languageOptions: { globals: globals.nodeBuiltin } },
  // The web app's tests hand some of their functions to the browser.
  { files: ['src/**', '**/lib/phone.mjs', '**/web-*.mjs', '**/benchmarks/web.mjs'], languageOptions: { globals: globals.browser } },
];
