"""Small OpenDSS scripts with all that real ones have."""

from dss import DSS

FILES = {
    "feeder/Master.dss": """clear
new circuit.own basekv=69 pu=1.02 mvasc3=900 mvasc1=950
/* a block
   doscmd echo */
Redirect ..\\Shared\\CODES.dss
new transformer.sub phases=3 windings=2 buses=[sourcebus sub] conns=[delta wye] kvs=[69 12.47] kvas=[8000 8000] xhl=6
new transformer.rega phases=1 buses=(sub.1 r.1) kvs=(7.2 7.2) kvas=(3000 3000) xhl=0.1 %loadloss=0.01
new transformer.regb like=rega buses=(sub.2 r.2)
new transformer.regc like=rega buses=(sub.3 r.3)
new regcontrol.a transformer=rega winding=2 vreg=122 band=2 ptratio=60 ctprim=200 r=2 x=3
new regcontrol.b like=a transformer=regb
var @far=4
new line.l1 r 650 geometry=pole length=@far units=km
new line.l2 650 b2 linecode=ug len=(3 2 /) units=km // positional, abbreviated, and a sum
new line.l3 bus1=650.3 bus2=b3.3 phases=1 r1=0.6 x1=0.5 r0=0.6 x0=0.5 length=2
new line.tie bus1=b2 bus2=island linecode=ug length=1 units=km
open line.tie 2
new reactor.choke bus1=b2 bus2=b4 r=0.05 x=0.3
new transformer.service phases=1 windings=3 buses=[b3.3 home.1.0 home.0.2] kvs=[7.2 .12 .12] kvas=[100 100 100]
~ %rs=[.6 1.2 1.2] xhl=2 xht=2 xlt=1.4 %noloadloss=0.2
new transformer.works buses=[b4 works] conns=[delta delta] kvs=[12.47 0.48] kvas=[900 900] xhl=4
new loadshape.day npts=3 interval=1 mult=(file=day.csv, col=2, header=yes) useactual=yes
new load.town bus1=650 kv=12.47 kw=1200 kvar=500 model=1
new load.z bus1=b2.1 phases=1 kv=7.2 kw=300 pf=0.9 model=2
new load.q bus1=b2.2 phases=1 kv=7.2 kw=200 kvar=90 model=3
new load.cvr bus1=b4 kv=12.47 kw=500 kvar=200 model=4 cvrwatts=0.8 cvrvars=3
new load.i bus1=b4.1.2 phases=1 conn=delta kv=12.47 kw=250 kvar=100 model=5
new load.fixed bus1=b2.3 phases=1 kv=7.2 kw=100 kvar=50 model=7
new load.zip bus1=b3.3 phases=1 kv=7.2 kw=150 kvar=60 model=8 zipv=[.2 .3 .5 .5 .1 .4 .6]
new load.home bus1=home.1.2 phases=2 kv=0.208 kw=1 pf=0.95 yearly=day
new load.works bus1=works conn=delta kv=0.48 kw=500 kvar=250
new load.dark bus1=island kv=12.47 kw=50 kvar=10
new capacitor.bank bus1=b2 kv=12.47 numsteps=2 kvar=600 states=[1 0]
new capacitor.switched bus1=b3.3 phases=1 kv=7.2 kvar=100
new capcontrol.c capacitor=switched element=line.l3 terminal=2 type=voltage ptratio=60 on=119 off=123
new pvsystem.roof bus1=b2 kv=12.47 kva=700 pmpp=600 irradiance=0.5
new generator.chp bus1=b4.1 phases=1 kv=7.2 kw=80 kvar=10
new energymeter.m line.l1 1
set voltagebases=[69 12.47 0.48 0.208] loadmult=0.9
calcv
solve
Show voltages LN
""",
    "shared/codes.DSS": """new wiredata.acsr gmrac=0.0244 diam=0.721 rac=0.306 runits=mi radunits=in gmrunits=ft
new linegeometry.pole nconds=4 nphases=3 reduce=yes units=ft
~ cond=1 wire=acsr x=-4 h=28 cond=2 wire=acsr x=-1.5 h=28 cond=3 wire=acsr x=3 h=28 cond=4 wire=acsr x=0 h=24
new linecode.ug nphases=3 r1=0.3 x1=0.2 r0=0.7 x0=0.5 c1=200 c0=200 units=km
""",
    "feeder/day.csv": "hour,kw\n1,20\n2,60\n3,35\n",
}


def write_circuit(folder, more=""):
    for name, text in FILES.items():
        (folder / name).parent.mkdir(exist_ok=True, parents=True)
        (folder / name).write_text(text + more * name.endswith("Master.dss"), encoding="utf-8")
    return folder / "feeder/Master.dss"


def in_opendss(text):
    """A script of our own, solved by the engine alone."""
    engine = DSS.NewContext()
    engine.Text.Commands([*text.splitlines(), "set tolerance=1e-10 maxiterations=200", "solve"])
    return engine.ActiveCircuit


def as_one_script():
    master = FILES["feeder/Master.dss"].replace("Redirect ..\\Shared\\CODES.dss", FILES["shared/codes.DSS"])
    master = master.replace("/* a block\n   doscmd echo */", "").replace("Show voltages LN", "")
    return master.replace("(file=day.csv, col=2, header=yes)", "[20 60 35]")
