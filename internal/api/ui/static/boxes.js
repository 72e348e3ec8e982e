// An office's boxes, with the silent first and then the others that need attention.

import { call, serverNow } from "./api.js";
import { $, badge, fill, h } from "./dom.js";
import { bytes, count, duration } from "./format.js";
import { LITTLE_ROOM } from "./metrics.js";

/**
 * @typedef {object} Box all but the name are null until it is first heard
 * @property {string} name
 * @property {string | null} last_seen_at
 * @property {string | null} version
 * @property {number | null} waiting
 * @property {number | null} disk_room_bytes
 * @property {number | null} clock_skew_ms how far its clock is ahead of the office's
 */

const SILENT_MS = 180_000; // an idle box calls at least once a minute
const WRONG_CLOCK_MS = 60_000;

export async function readBoxes() {
  const answer = await call("operator", "admin/boxes");
  if (!answer.ok) return fill($("boxes-state"), badge("lost", "unknown"));
  /** @type {Box[]} */
  const boxes = answer.json.data;
  $("boxes").hidden = boxes.length === 0;

  const troubled = boxes.filter((box) => warnings(box).length > 0);
  troubled.sort((a, b) => Number(isSilent(b)) - Number(isSilent(a)));
  const well = boxes.filter((box) => warnings(box).length === 0);
  const needs = `${count(troubled.length)} of ${count(boxes.length)} ${troubled.length === 1 ? "needs" : "need"} attention`;
  fill($("boxes-state"), troubled.length ? badge("warning", needs) : badge("open", `${count(boxes.length)} in touch`));
  fill($("box-rows"), ...[...troubled, ...well].map(boxRow));
}

/** @param {Box} box */
const isSilent = ({ last_seen_at: seen }) => seen !== null && serverNow() - Date.parse(seen) > SILENT_MS;

/** A badge for each thing that is wrong with a box. @param {Box} box */
function warnings(box) {
  if (box.last_seen_at === null) return [badge("lost", "never heard")];
  const all = [];
  if (isSilent(box)) all.push(badge("failed", "silent"));
  if (box.waiting) all.push(badge("warning", `${count(box.waiting)} behind`));
  const room = box.disk_room_bytes ?? Infinity;
  if (room === 0) all.push(badge("failed", "disk full"));
  else if (room < LITTLE_ROOM) all.push(badge("warning", "short of disk"));
  const skew = box.clock_skew_ms ?? 0;
  if (Math.abs(skew) > WRONG_CLOCK_MS) all.push(badge("warning", `clock ${duration(Math.abs(skew))} ${skew > 0 ? "fast" : "slow"}`));
  return all;
}

/** @param {Box} box */
function boxRow(box) {
  const wrong = warnings(box);
  const badges = wrong.length ? wrong : [badge("open", "in touch")];
  return h("li", "box", h("b", "grow", box.name), ...badges, h("span", "soft small about", about(box)));
}

/** @param {Box} box */
function about({ last_seen_at: seen, disk_room_bytes: room, version }) {
  if (seen === null) return "It has a token, and has not called yet.";
  const parts = [`Seen ${duration(serverNow() - Date.parse(seen))} ago`, room !== null && `${bytes(room)} of room`, version];
  return parts.filter(Boolean).join(" · ");
}
