"""What the reader does with each command and option of OpenDSS, apart from those that it interprets itself.

A word is skipped only if it is listed here as idle. One that is listed nowhere is refused, so a newer engine's
additions are never taken for harmless.
"""


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# These change no element, and nothing that the next full solution depends on.
IDLE_COMMANDS = _words("""
    // help about comhelp panel quit wait get classes userclasses doscmd fileedit formedit alignfile connect disconnect
    voltages currents powers seqvoltages seqcurrents seqpowers puvoltages losses phaselosses cktlosses totals summary
    totalpowers varvalues varnames variable nodelist nodediff vdiff allpceatbus allpdeatbus zsc zsc10 zsc012 zscrefresh
    ysc buscoords latlongcoords giscoords setbusxy interpolate rotate addbusmarker clearbusmarkers sample closedi
    pstcalc calcincmatrix calcincmatrix_o calclaplacian refine_buslevels
    buildy init _initsnap _solvenocontrol _solvedirect _solvepflow _showcontrolqueue
""")
# These change nothing either, but they may walk through the elements, and leave another one active.
REPORTS = _words("""
    ? dump show export save plot visualize top di_plot comparecases yearlycurves distribute cvrtloadshapes uuids relcalc
    exportoverloads exportvviolations
""")
# The first letters of what `Show` and `Export` can report without a change of the active element.
STILL_REPORTS = ("volt", "curr", "powe", "loss", "summ")
# These take a step in a simulation over time, which voltvar replaces by a snapshot.
TIME_STEPS = _words("next updatestorage finishtimestep cleanup")
# These are passed on without arguments, each as the command that does the same.
BARE_COMMANDS = {
    "clear": "clear",
    "clearall": "clear",
    "calcvoltagebases": "calcvoltagebases",
    "makebuslist": "makebuslist",
    "reprocessbuses": "makebuslist",
    "setloadandgenkv": "setloadandgenkv",
}

CLOCK_OPTIONS = _words("hour sec time")  # which controls and batteries may go by, even in a snapshot
APPLIED_OPTIONS = CLOCK_OPTIONS | _words("""
    voltagebases defaultbasefrequency basefrequency frequency earthmodel cktmodel longlinecorrection allowduplicates
    loadmult genmult loadmodel year %growth allocationfactors cfactors pricesignal
    controlmode maxcontroliter maxiterations miniterations tolerance algorithm
""")
# These concern other modes than the snapshot, refused commands, ratings, meters, reports, plots or processors.
IDLE_OPTIONS = _words("""
    stepsize h number random %mean %stddev ldcurve defaultdaily defaultyearly loadshapeclass pricecurve harmonics
    neglectloady genkw genpf capkvar addtype autobuslist ueweight lossweight ueregs lossregs
    keeplist reduceoption keepload zmag numallociterations circuit bus
    normvminpu normvmaxpu emergvminpu emergvmaxpu %normal seasonrating seasonsignal linetypes
    zonelock trapezoidal demandinterval diverbose sampleenergymeters overloadreport voltexceptionreport casename
    editor log querylog recorder tracecontrol eventlogdefault showexport showreports concatenatereports registryupdate
    dssvisualizationtool markercode nodewidth daisysize markswitches switchmarkercode
    marktransformers transmarkercode transmarkersize markcapacitors capmarkercode capmarkersize
    markregulators regmarkercode regmarkersize markpvsystems pvmarkercode pvmarkersize
    markstorage storemarkercode storemarkersize markfuses fusemarkercode fusemarkersize
    markreclosers reclosermarkercode reclosermarkersize markrelays relaymarkercode relaymarkersize
    processtime totaltime steptime numcpus numcores numactors numanodes activeactor actorprogress cpu parallel
""")
