export {
  addWebSession,
  removeWebSession,
  removeWebSessionsOf,
  saveWebSessionBasis,
} from "./sessions.ts";
export { addToken, removeToken, removeTokensOf } from "./tokens.ts";
export { addTraffic } from "./traffic.ts";
