"use strict";
// What the scripts of both pages share.
const byId = (id) => document.getElementById(id);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const plain = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase().replace(/\s+/g, " ").trim();
const data = JSON.parse(byId("map-data").textContent);
const plainNames = data.names.map(plain);
const finder = byId("find");

function element(tag, text = "") {
  const made = document.createElement(tag);
  made.textContent = text;
  return made;
}

