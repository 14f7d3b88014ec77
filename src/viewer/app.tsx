import type { ComponentChildren } from "preact";
import { useErrorBoundary, useLayoutEffect, useRef } from "preact/hooks";
import { signOut, useSession } from "./data/session.js";
import { KEYS } from "./keys.js";
import { AttemptPage, AttemptsPage } from "./pages/attempt-pages.js";
import { ComparePage } from "./pages/compare-page.js";
import { RolloutPage } from "./pages/rollout-page.js";
import { RunPage } from "./pages/run-page.js";
import { RunsPage } from "./pages/runs-page.js";
import { SandboxesPage } from "./pages/sandboxes-page.js";
import { SignInPage } from "./pages/sign-in-page.js";
import { Empty } from "./parts/states.js";
import { linkTo, type Place, usePlace } from "./place.js";
import { switchTheme } from "./theme.js";

const SECTIONS = { runs: "Runs", attempts: "Attempts", sandboxes: "Sandboxes" };

function pageAt({ path: [section = "runs", id], query }: Place) {
  if (section === "runs") return id ? <RunPage id={id} query={query} /> : <RunsPage query={query} />;
  if (section === "rollouts" && id) return <RolloutPage id={id} query={query} />;
  if (section === "attempts") return id ? <AttemptPage id={id} /> : <AttemptsPage query={query} />;
  if (section === "compare") return <ComparePage query={query} />;
  if (section === "sandboxes") return <SandboxesPage />;
  return (
    <Empty title="There is no such page">
      Start from <a href={linkTo(["runs"])}>the runs</a>.
    </Empty>
  );
}

function Main({ children }: { children: ComponentChildren }) {
  const main = useRef<HTMLElement>(null);
  const [error] = useErrorBoundary((thrown) => console.error(thrown));
  useLayoutEffect(() => {
    main.current?.focus({ preventScroll: true });
    scrollTo(0, 0);
  }, []);
  return (
    <main ref={main} tabIndex={-1}>
      {error ? <Empty title="This page could not be drawn">{String(error)}</Empty> : children}
    </main>
  );
}

function KeyHelp() {
  const dialog = useRef<HTMLDialogElement>(null);
  return (
    <>
      <button type="button" class="wide" aria-keyshortcuts="?" onClick={() => dialog.current?.showModal()}>
        Keys
      </button>
      <dialog ref={dialog} aria-label="Keys">
        <h2>Keys</h2>
        <dl>
          {KEYS.map(([keys, meaning]) => (
            <div key={keys}>
              <dt>
                {keys.split(" ").map((key) => (
                  <kbd key={key}>{key}</kbd>
                ))}
              </dt>
              <dd>{meaning}</dd>
            </div>
          ))}
        </dl>
        <button type="button" class="button" onClick={() => dialog.current?.close()}>
          Close
        </button>
      </dialog>
    </>
  );
}

export function App() {
  const place = usePlace();
  const { token, problem } = useSession();
  if (!token) return <SignInPage problem={problem} />;

  const [section = "runs"] = place.path;
  return (
    <>
      <header class="bar">
        <a class="brand" href={linkTo(["runs"])}>
          <img src="viewer/icon.svg" alt="Proctor" />
          <span class="wide" aria-hidden="true">
            Proctor
          </span>
        </a>
        <nav aria-label="Sections">
          {Object.entries(SECTIONS).map(([name, label]) => (
            <a
              key={name}
              href={linkTo([name])}
              aria-current={name === section.replace(/rollouts|compare/, "runs") && "page"}
              aria-keyshortcuts={name[0]}
            >
              {label}
            </a>
          ))}
        </nav>
        <KeyHelp />
        <button
          type="button"
          aria-label="Light or dark"
          title="Light or dark"
          aria-keyshortcuts="t"
          onClick={switchTheme}
        >
          ◐
        </button>
        <button type="button" onClick={signOut}>
          Sign out
        </button>
      </header>
      <Main key={`${token} ${linkTo(place.path)}`}>{pageAt(place)}</Main>
    </>
  );
}
