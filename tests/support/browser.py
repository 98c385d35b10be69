"""Headless Chromium, which can reach only loopback."""

import os
import shutil

from selenium import webdriver
from selenium.webdriver.common.by import By

from tests.lab.common import eventually

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --disable-dev-shm-usage --no-proxy-server"
)


def chromium(folder):
    options = webdriver.ChromeOptions()
    options.binary_location, options.accept_insecure_certs = shutil.which("chromium"), True
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in (*FLAGS.split(), f"--user-data-dir={folder / 'profile'}"):
        options.add_argument(flag)
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    if os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    return webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver")))


class Visitor:
    """A person at the web page. Its parts are replaced at any time, so each step is a script."""

    def __init__(self, browser, url):
        self.browser, self.url = browser, url

    def open(self, path=""):
        self.browser.get(self.url + path)

    def text(self, selector="main"):
        script = "return document.querySelector(arguments[0])?.innerText ?? ''"
        return self.browser.execute_script(script, selector)

    def count(self, selector):
        script = "return document.querySelectorAll(arguments[0]).length"
        return self.browser.execute_script(script, selector)

    def sees(self, text, selector="main", seconds=60):
        """Without loading the page again."""
        eventually(lambda: text in self.text(selector), seconds, f"{text!r} in {selector}")

    def click(self, selector):
        """It must lead to another page."""
        eventually(lambda: self.count(selector), 30, selector)
        script = "window.isOld = true; document.querySelector(arguments[0]).click()"
        self.browser.execute_script(script, selector)
        self.await_page()

    def await_page(self):
        is_new = "return !window.isOld && document.readyState == 'complete'"
        eventually(lambda: self.browser.execute_script(is_new), 60, "the next page")

    def fill(self, **fields):
        for name, value in fields.items():
            field = self.browser.find_element(By.NAME, name)
            field.clear()
            field.send_keys(value)

    def sign_in(self, password, user="admin", **fields):
        self.fill(user=user, password=password, **fields)
        self.click("#by-password")

    def look(self, width, scheme="light", height=900):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
        features = [{"name": "prefers-color-scheme", "value": scheme}]
        self.browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": features})

    def fits(self):
        script = "e = document.documentElement; return e.scrollWidth <= e.clientWidth"
        return self.browser.execute_script(script)

    def complaints(self):
        """Of scripts and of the security policy. A status of 400 or more is no complaint."""
        entries = self.browser.get_log("browser")
        return [
            e["message"] for e in entries if e["level"] == "SEVERE" and e["source"] != "network"
        ]
