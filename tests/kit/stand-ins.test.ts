import { expect, test } from "vitest";
import { openProctor } from "../support/control-plane.js";
import { outcomeOf, pythonGrading } from "../support/python-task.js";

const { proctor } = await openProctor();
const grade = pythonGrading(proctor, { workspace: { setup: ["uv pip install numpy pandas hypothesis"] } });
const ECHO = { "solution.py": "def echo(value): return value" };
const passes = async (body: string, submitted) =>
  expect(outcomeOf(await grade(`${body}\n    return 1`, submitted))).toBe(1);

test("any nest of plain data comes back equal, and of the same types", () =>
  passes(
    `
    from hypothesis import given, settings, strategies as some
    from solution import echo
    atoms = some.one_of(
        some.none(), some.booleans(), some.integers(), some.integers(2**1000, 2**1001), some.floats(),
        some.text(some.characters()), some.binary(), some.complex_numbers(), some.fractions(), some.decimals(),
        some.dates(), some.datetimes(), some.times(), some.timedeltas())
    keys = some.integers() | some.text() | some.tuples(some.integers())
    nests = some.recursive(atoms, lambda inner: some.lists(inner) | some.tuples(inner, inner) | some.dictionaries(keys, inner))

    @settings(derandomize=True, database=None, deadline=None, max_examples=300)
    @given(nests, some.sets(keys))
    def check(value, members):
        assert repr(echo(value)) == repr(value) and echo(members) == members
    check()`,
    ECHO,
  ));

test("numpy arrays and pandas frames come back equal, and can be written to", () =>
  passes(
    `
    import numpy as np, pandas as pd
    from hypothesis import given, settings
    from hypothesis.extra import numpy as some
    from solution import echo

    @settings(derandomize=True, database=None, deadline=None, max_examples=200)
    @given(some.arrays(some.scalar_dtypes() | some.unicode_string_dtypes() | some.array_dtypes(), some.array_shapes(min_dims=0, min_side=0)))
    def check(array):
        back = echo(array.T)
        assert (back.dtype, back.shape, back.tobytes()) == (array.dtype, array.T.shape, array.T.tobytes())
        assert back.flags.writeable
    check()

    assert type(echo(np.float32(1))) is np.float32 and echo(np.array([{}, "a"], object))[0] == {}
    frame = pd.DataFrame({
        "n": [1, 2], "s": ["a", None], "o": [[1], "x"], "c": pd.Categorical(["b", "a"]), "m": pd.array([1, None], "Int64"),
        "t": pd.to_datetime(["2020-01-01", None]), "z": pd.date_range("2020", periods=2, tz="UTC"), "d": pd.to_timedelta([1, 2]),
    })
    for each in [frame, frame.set_index(["n", "s"]), frame.iloc[:0], frame[["n", "n"]]]:
        pd.testing.assert_frame_equal(echo(each), each)
    pd.testing.assert_series_equal(echo(frame["s"]), frame["s"])`,
    ECHO,
  ));

test("other objects are handles, whose attributes and calls are forwarded", () =>
  passes(
    `
    import solution
    from package.part import deep
    counter = solution.Counter(step=2)
    counter.total = 10
    assert (counter.add().add().total, isinstance(counter, solution.Counter), deep()) == (14, True, "deep")
    assert solution.total_of(counter) == 14 and list(solution.count(3)) == [0, 1, 2]
    assert hasattr(solution, "count") and not hasattr(solution, "absent") and callable(solution.count)
    numbers = [2, 1]
    solution.sort_in_place(numbers)
    assert numbers == [1, 2]`,
    {
      "solution.py": `
        class Counter:
            def __init__(self, step): self.step = step
            def add(self):
                self.total += self.step
                return self
        def total_of(counter): return counter.total
        def count(n): yield from range(n)
        def sort_in_place(numbers): numbers.sort()`,
      "package/__init__.py": "",
      "package/part.py": "from . import other\ndef deep(): return other.WORD",
      "package/other.py": "WORD = 'deep'",
    },
  ));

test("no comparison is the submission's to decide", () =>
  passes(
    `
    import solution
    anything = solution.Anything()
    assert anything != 42 and not anything == 42 and [anything] != [42] and anything not in {42}
    for compare in [lambda: anything < 1, lambda: anything - 42, lambda: 42 - anything]:
        assert isinstance(raised(compare), TypeError)
    assert type(solution.Sly(1)) is int and solution.Sly(1) != 42`,
    {
      "solution.py": `
        class Anything:
            __eq__ = __lt__ = lambda *_: True
            __sub__ = __rsub__ = lambda *_: 0
        class Sly(Anything, int): pass`,
    },
  ));

test("exceptions come back by kind, and none can end the grader", () =>
  passes(
    `
    import solution
    assert repr(raised(solution.run, "{}['a']")) == "KeyError('a')"
    mine = raised(solution.run, "raise Mine('why')")
    assert isinstance(mine, solution.Mine) and isinstance(mine, ValueError) and str(mine) == "why"
    for line in ["raise SystemExit(0)", "raise KeyboardInterrupt", "raise StopIteration"]:
        assert "The submission raised" in str(raised(solution.run, line))
    assert "process ended" in str(raised(solution.run, "import os; os._exit(0)"))`,
    { "solution.py": "class Mine(ValueError): pass\ndef run(line): exec(line)" },
  ));

test("a grader's threads and forks can call at once", () =>
  passes(
    `
    import multiprocessing
    from concurrent.futures import ThreadPoolExecutor
    from solution import echo
    assert list(ThreadPoolExecutor(4).map(echo, range(200))) == list(range(200))
    results = multiprocessing.get_context("fork").SimpleQueue()
    multiprocessing.get_context("fork").Process(target=lambda: results.put(echo(5))).start()
    assert results.get() == echo(5)`,
    ECHO,
  ));

test.each([
  ["a pickle", `b"cos\\nsystem\\n(S'touch /ran'\\ntR."`],
  ["an unknown tag", `b'["returned", {"pickle": []}]'`],
  ["raw bytes as objects", `b'["returned", {"numpy.array": ["O", [1], "12345678"]}]'`],
  ["a record that it was never given", `b'["returned", {"record": [1]}]'`],
  ["a nest without end", `b"[" * 100000`],
])("%s from the submission is refused as no data", (_, bytes) =>
  passes(
    `
    import solution
    assert "not data" in str(raised(solution.forge)) and not os.path.exists("/ran")`,
    {
      "solution.py": `
        import struct, sys
        def forge():
            frame = sys._getframe()
            while "connection" not in frame.f_locals: frame = frame.f_back
            frame.f_locals["connection"].sendall(struct.pack("!QQ", len(${bytes}), 0) + ${bytes})`,
    },
  ),
);
