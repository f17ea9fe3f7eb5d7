import { Hallpass } from "./hallpass.js";
import { hostile } from "./hostile.js";
import { Tab } from "./tab.js";

export const ADMIN = { Username: hostile("admin"), Password: "the password of the admin" };

/** A server, and a tab in which its first admin is signed in. */
export async function setUp(t) {
  const hallpass = await Hallpass.start(t);
  const admin = await Tab.open(t, hallpass);
  await admin.visit(hallpass.setUpLink);
  await admin.submit("Create admin", ADMIN);
  return { hallpass, admin };
}

export const goTo = (tab, section) => tab.follow(section, tab.page.getByRole("navigation"));
export const namesListed = (tab) => tab.page.getByRole("rowheader").locator("bdi").allInnerTexts();
