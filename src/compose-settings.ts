/** The archive of a compose project can carry its options in this file, which no build sees. A URL would put secrets in logs. */
export const COMPOSE_SETTINGS = ".proctor-compose.json";
